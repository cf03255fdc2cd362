"""The papers' published tables beside ours, for the command `reproduce`.

Read `papers` first. It defines a request and an exhibit, and reproduces England, Guszcza and Lommele, and Larsen, whose
data is built in or simulated. `meyers_triangles` reproduces Meyers' test on real triangles, which the user supplies.
"""
