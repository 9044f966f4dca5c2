"""Table 4 of Li, Liu and Pong (2017): the instances of Table 3, by DR with shorter first steps."""

from common import feasibility_table, solvers

if __name__ == "__main__":
    feasibility_table(__doc__, solvers([50, 100], pr=False))
