"""Score video files frame by frame: read them, pair the frames, and pool the scores."""
