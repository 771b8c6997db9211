"""Iterative solvers and eigensolvers, for operators that are given as functions."""
