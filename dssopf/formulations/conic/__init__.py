"""Semidefinite and second-order cone relaxations, and the lower bound that they give."""
