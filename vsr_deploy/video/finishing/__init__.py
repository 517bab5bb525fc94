"""What is done to the output's frames after the network: sharpening and grain."""
