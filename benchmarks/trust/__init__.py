"""Can an answer, its interval and its verdict be believed?"""
