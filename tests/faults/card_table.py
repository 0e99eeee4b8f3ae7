"""The table `cards`. A trigger logs its every change, so that none escapes the checker."""

import asyncio
import json

from card_checker import CardChecker
from cards import COLUMNS, REFUSED_MARK
from database import Database

INTERVAL = 0.1

CONSTRAINED = ", ".join(f"{column} text CHECK ({column} NOT LIKE '%{REFUSED_MARK}')" for column in COLUMNS)
# The trigger runs under the row's lock, so a row's serials are in the order of its commits.
LOGGING = [
    "CREATE TABLE card_log (serial bigserial, transaction bigint, id text, card json)",
    """CREATE FUNCTION log_card() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        INSERT INTO public.card_log (transaction, id, card)
        VALUES (txid_current(), coalesce(NEW.id, OLD.id), CASE WHEN TG_OP <> 'DELETE' THEN to_json(NEW) END);
        RETURN NULL;
    END $$""",
    "CREATE TRIGGER log_card AFTER INSERT OR UPDATE OR DELETE ON cards FOR EACH ROW EXECUTE FUNCTION log_card()",
]
TAKE_LOG = """WITH taken AS (DELETE FROM card_log RETURNING *)
    SELECT json_build_array(transaction, id, card) FROM taken ORDER BY serial"""


class CardTable:
    def __init__(self, database: Database, checker: CardChecker) -> None:
        self.database = database
        self.checker = checker

    async def create(self) -> None:
        await self.database.run(f"CREATE TABLE cards (id text PRIMARY KEY, {CONSTRAINED})")
        for row in self.checker.cards.rows.values():
            values = f", '{row.writes[0].text}'" * len(COLUMNS)
            await self.database.run(f"INSERT INTO cards VALUES ('{row.id}'{values})")
        for statement in LOGGING:
            await self.database.run(statement)

    async def check_log(self) -> None:
        """Of a transaction's changes to a row, only the last is ever seen."""
        lines = map(json.loads, (await self.database.run(TAKE_LOG)).splitlines())
        committed = {(transaction, card_id): card for transaction, card_id, card in lines}
        for (_, card_id), card in committed.items():
            self.checker.check_commit(card_id, card)

    async def keep_checking_log(self) -> None:
        """Promptly, so that a deletion which is issued later cannot explain a row's loss."""
        while True:
            await self.check_log()
            await asyncio.sleep(INTERVAL)
