"""What is to be optimised: objectives, limits and controls. It knows no formulation."""
