"""Does a stored study survive a kill, reopen quickly and keep its workers busy?"""
