"""The problem to be solved: blur, camera, noise and penalties, and no algorithm."""
