"""`vsr-deploy preview`: a few moments of a video through each model, with what the whole job would cost."""
