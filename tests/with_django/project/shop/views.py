import time

from django.core.mail import send_mail
from django.db import connection, transaction
from django.http import JsonResponse
from django.urls import path

from shop.models import Item, anames, names


def add(request, name):
    Item.objects.create(name=name)
    transaction.on_commit(lambda: send_mail(name, "", None, ["buyer@shop.test"]))
    return JsonResponse(names(), safe=False)


async def add_async(request, name):
    await Item.objects.acreate(name=name)
    return JsonResponse(await anames(), safe=False)


@transaction.atomic
def add_if_even(request, number):
    Item.objects.create(name=str(number))
    time.sleep(0.005)  # in which other requests arrive
    transaction.set_rollback(number % 2 == 1)
    return JsonResponse({})


def endless(request):
    with connection.cursor() as cursor:
        cursor.execute(
            "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i FROM n) SELECT count(*) FROM n"
        )


urlpatterns = [
    path("add/<name>", add),
    path("add-async/<name>", add_async),
    path("add-if-even/<int:number>", add_if_even),
    path("endless", endless),
]
