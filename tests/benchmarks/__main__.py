from benchmarks import everyday, replicates, sampling, scale, triangles
from studies import main

if __name__ == "__main__":
    main([triangles, everyday, replicates, sampling, scale])
