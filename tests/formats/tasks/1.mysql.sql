CREATE TABLE IF NOT EXISTS pyxams_tasks (id varchar(40) PRIMARY KEY, version integer NOT NULL, task text NOT NULL, task_id text NOT NULL, outcome text NOT NULL, result longtext NOT NULL, expires double precision, INDEX (expires)) ENGINE = InnoDB CHARACTER SET ascii
INSERT IGNORE INTO pyxams_tasks VALUES ('format', 1, '', '', '', '', NULL)
INSERT INTO pyxams_tasks VALUES ('4599dc2c8be5b2f9c36df121ced7e09b96ded3d1', 1, 'sample', 'result', 'done', '{"type": "application/json", "encoding": "utf-8", "data": "eyJ0b3RhbCI6IHsiX190eXBlX18iOiAiZGVjaW1hbCIsICJfX3ZhbHVlX18iOiAiMS4xMCJ9LCAidGV4dCI6ICJcdTAwZTkifQ=="}', 1799386922.1199884)
INSERT INTO pyxams_tasks VALUES ('842c06faec923bc97e133ad314383933cb68edbf', 1, 'sample', 'nothing', 'done', '', 1799386922.1220002)
INSERT INTO pyxams_tasks VALUES ('a99054837bc3aeaedc8ba9afc0431ec78ac3a2c6', 1, 'sample', 'failed', 'failed', '{"exc_type": "KeyError", "exc_message": ["no total", 7], "exc_module": "builtins"}', 1799386922.1250176)
INSERT INTO pyxams_tasks VALUES ('291131f2cc8cc3ae8ca863df0146e1985257b419', 1, 'sample', 'retried', 'retried', '', 1799386922.132018)
INSERT INTO pyxams_tasks VALUES ('84a34d54a0ec160ff7ade63c53680a14364a6edd', 1, 'sample', 'ignored', 'ignored', '', 1799386922.1349955)
