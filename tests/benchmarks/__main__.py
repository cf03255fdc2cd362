from benchmarks import replicates, scale
from studies import main

if __name__ == "__main__":
    main([replicates, scale])
