"""Step 1: reads the file, and rewrites it into the one dialect that lowering takes."""
