from django.db import models


class Item(models.Model):
    name = models.CharField(max_length=40, unique=True)


def names(alias="default"):
    return sorted(Item.objects.using(alias).values_list("name", flat=True))


async def anames():
    return sorted([item.name async for item in Item.objects.all()])
