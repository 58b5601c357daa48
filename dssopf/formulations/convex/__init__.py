"""What the formulations on CVXPY share: setpoints, limits, load models and the solver call."""
