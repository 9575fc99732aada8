"""The purpose of `emulate`: rounds of runs that cut the emulator's error, and their emulator."""
