"""The public function behind each command: tables in, a `Result` out."""
