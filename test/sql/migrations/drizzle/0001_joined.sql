ALTER TABLE "authors" ADD COLUMN "joined" timestamp with time zone DEFAULT now() NOT NULL;
