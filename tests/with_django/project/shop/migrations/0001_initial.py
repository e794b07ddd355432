from django.db import migrations, models


def seed(apps, editor):
    apps.get_model("shop", "Item").objects.using(editor.connection.alias).create(name="seed")


class Migration(migrations.Migration):
    operations = [
        migrations.CreateModel(
            "Item",
            [
                ("id", models.AutoField(primary_key=True)),
                ("name", models.CharField(max_length=40, unique=True)),
            ],
        ),
        migrations.RunPython(seed),
    ]
