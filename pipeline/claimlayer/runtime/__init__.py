"""Where work is done and what is kept of it. Nothing here changes a figure.

runner          chooses between this thread, more threads, `processes` and a Dask `cluster`
threads         work on a large segment's blocks of claims, done ahead of the pass that adds it up
streams         random numbers that do not depend on how the work is divided
spillable       lists of arrays that go to disk beyond a budget of memory
scratch         the temporary folder of a reading
cache           the optional folder that makes a rerun quick
fingerprints    the hashes of our code, data and settings by which its entries are found
"""
