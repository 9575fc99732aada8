"""`qfgp explore`: a local page that puts "what if?" to an emulator."""
