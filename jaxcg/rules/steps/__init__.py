"""Step rules: scalar machines that choose α along a direction. None of them calls f."""
