from django.db import models


class Counter(models.Model):
    name = models.TextField(unique=True)
    value = models.IntegerField()

    class Meta:
        db_table = "django_counter"


class Tag(models.Model):
    name = models.TextField(unique=True)

    class Meta:
        db_table = "django_tag"


class Parent(models.Model):
    name = models.TextField(unique=True)
    size = models.IntegerField()

    class Meta:
        db_table = "django_parent"


class Child(models.Model):
    parent = models.ForeignKey(Parent, models.CASCADE, related_name="children")

    class Meta:
        db_table = "django_child"
