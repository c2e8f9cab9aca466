"""Rows that leave nothing to decide after x. Each must hold at its own worst x."""
