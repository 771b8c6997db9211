"""Checkpoints of earlier formats, turned into the present one."""
