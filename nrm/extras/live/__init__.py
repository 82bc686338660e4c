"""What a real season needs: saving and resuming."""
