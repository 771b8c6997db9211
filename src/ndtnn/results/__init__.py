"""The stored solution, exports, pictures and reports."""
