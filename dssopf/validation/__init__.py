"""Compares a prediction with OpenDSS's replay. It knows no formulation."""
