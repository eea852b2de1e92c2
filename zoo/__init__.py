"""Stochastic-volatility models."""
