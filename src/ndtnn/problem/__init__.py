"""What is asked: formulas, boxes and faces, the kernel, problem files."""
