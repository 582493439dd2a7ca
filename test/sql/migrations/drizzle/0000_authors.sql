DO $$ BEGIN
  CREATE TYPE "public"."genre" AS ENUM('verse', 'prose');
EXCEPTION
  WHEN duplicate_object THEN null;
END $$;
--> statement-breakpoint
CREATE TABLE "authors" (
  "id" serial PRIMARY KEY NOT NULL,
  "name" text NOT NULL,
  "genre" "genre" DEFAULT 'prose' NOT NULL,
  CONSTRAINT "authors_name_unique" UNIQUE("name")
);
--> statement-breakpoint
INSERT INTO "authors" ("name") VALUES ('first');
