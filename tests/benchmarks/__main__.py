from benchmarks import everyday, replicates, sampling, scale
from studies import main

if __name__ == "__main__":
    main([everyday, replicates, sampling, scale])
