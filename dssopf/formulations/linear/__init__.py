"""The formulations whose network is linear: Giraldo's MILP and LinDistFlow."""
