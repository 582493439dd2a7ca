"""One round of each workload that `Orm` in orm.ts describes."""
from django.db import transaction
from django.db.models import F

from .models import Counter, Parent, Tag


def seed():
    Counter.objects.bulk_create(Counter(name=name, value=0) for name in ["added", "locked"])
    Parent.objects.create(name="shared", size=0)


def count(client, round):
    with transaction.atomic():
        Counter.objects.filter(name="added").update(value=F("value") + 1)
    with transaction.atomic():
        counter = Counter.objects.select_for_update().get(name="locked")
        counter.value += 1
        counter.save()
    return counter.value


def get_or_create(client, round):
    with transaction.atomic():
        tag, created = Tag.objects.get_or_create(name=f"tag {round}")
    return {"name": tag.name, "id": tag.id, "created": created}


def add_family(client, round):
    with transaction.atomic():
        parent = Parent.objects.create(name=f"{client}.{round}", size=2)
        parent.children.create()
        parent.children.create()
        shared = Parent.objects.get(name="shared")
        shared.children.create()
        Parent.objects.filter(id=shared.id).update(size=F("size") + 1)
    if round % 2 == 1:
        parent.delete()
