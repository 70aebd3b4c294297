"""Types and small helpers that several stages share. Nothing here imports a stage."""
