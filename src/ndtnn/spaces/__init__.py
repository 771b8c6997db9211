"""Finite element spaces: meshes, the eigenbasis of an axis, and error indicators."""
