from benchmarks import replicates, sampling, scale
from studies import main

if __name__ == "__main__":
    main([replicates, sampling, scale])
