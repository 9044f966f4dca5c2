"""Table 3 of Li, Liu and Pong (2017): sparse solutions of random linear systems, by DR150 and PR."""

from common import feasibility_table, solvers

if __name__ == "__main__":
    feasibility_table(__doc__, solvers([150], pr=True))
