"""Files of older formats, as today's. Only the readers of files import this."""
