"""Dependence between rows: splits that keep clusters whole, and tests for undeclared clusters."""
