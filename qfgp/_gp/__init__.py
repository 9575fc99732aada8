"""The coefficients' GPyTorch model, its solvers and its fit."""
