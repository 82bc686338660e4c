"""What a real season needs: revising, undoing, saving and resuming."""
