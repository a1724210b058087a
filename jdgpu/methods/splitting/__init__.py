"""Operator splitting on a grid: timelines, step conditions, schemes, and the choice of sizes."""
