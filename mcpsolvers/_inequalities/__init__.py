"""Linear and convex inequalities, solved by minimising a smoothed violation."""
