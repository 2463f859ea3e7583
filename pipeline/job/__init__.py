"""What a user asks for: the job's tables, the methods' records, and starter files."""
