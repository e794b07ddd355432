"""The settings of the small project that the tests copy. They give it its DATABASES."""

import json
import os

SECRET_KEY = "not secret"
DEBUG = True
ROOT_URLCONF = "shop.views"
INSTALLED_APPS = ["shop"]
MIDDLEWARE = ["django.middleware.common.CommonMiddleware"]  # which checks the Host header
DEFAULT_AUTO_FIELD = "django.db.models.AutoField"
DATABASES = json.loads(os.environ["SHOP_DATABASES"])
