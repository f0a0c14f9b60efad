"""From users' files to arrays of token ids."""
