"""The test helpers of Tornado, aiohttp, Falcon and Flask, under their own names."""
