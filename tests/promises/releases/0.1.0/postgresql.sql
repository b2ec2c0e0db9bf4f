SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE public.alembic_version (
    version_num character varying(32) NOT NULL
);
CREATE TABLE public.artifacts (
    job_id text NOT NULL,
    name text NOT NULL,
    blob text NOT NULL,
    start bigint NOT NULL,
    size bigint NOT NULL
);
CREATE TABLE public.datasets (
    number bigint NOT NULL,
    id text NOT NULL,
    created_at double precision NOT NULL,
    name text,
    job_id text,
    samples bigint NOT NULL,
    channels integer NOT NULL,
    sample_time double precision
);
CREATE SEQUENCE public.datasets_number_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.datasets_number_seq OWNED BY public.datasets.number;
CREATE TABLE public.deliveries (
    id text NOT NULL,
    job_id text NOT NULL,
    url text NOT NULL,
    body text NOT NULL,
    tries integer NOT NULL,
    due_at double precision NOT NULL
);
CREATE TABLE public.documents (
    job_id text NOT NULL,
    request text NOT NULL,
    result text
);
CREATE TABLE public.installation (
    id text NOT NULL,
    paired boolean NOT NULL
);
CREATE TABLE public.jobs (
    number bigint NOT NULL,
    id text NOT NULL,
    created_at double precision NOT NULL,
    kind text NOT NULL,
    state text NOT NULL,
    started_at double precision,
    finished_at double precision,
    stage text,
    progress double precision NOT NULL,
    error text,
    model text,
    dataset text,
    request_id text,
    idempotency_key text,
    fingerprint text NOT NULL,
    webhook text,
    plan text NOT NULL,
    small boolean NOT NULL,
    seconds_spent double precision NOT NULL,
    served_at double precision
);
CREATE SEQUENCE public.jobs_number_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.jobs_number_seq OWNED BY public.jobs.number;
CREATE TABLE public.keys (
    number bigint NOT NULL,
    id text NOT NULL,
    created_at double precision NOT NULL,
    name text NOT NULL,
    digest text NOT NULL,
    read_only boolean NOT NULL,
    revoked_at double precision
);
CREATE SEQUENCE public.keys_number_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.keys_number_seq OWNED BY public.keys.number;
CREATE TABLE public.models (
    number bigint NOT NULL,
    id text NOT NULL,
    created_at double precision NOT NULL,
    job_id text,
    subsystems integer NOT NULL,
    size bigint NOT NULL
);
CREATE SEQUENCE public.models_number_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.models_number_seq OWNED BY public.models.number;
CREATE TABLE public.slots (
    worker_id text NOT NULL,
    pid integer NOT NULL,
    lease_until double precision NOT NULL
);
CREATE TABLE public.steps (
    job_id text NOT NULL,
    stage integer NOT NULL,
    "position" integer NOT NULL,
    state text NOT NULL,
    failures integer NOT NULL,
    fraction double precision NOT NULL,
    since double precision NOT NULL,
    attempt text,
    worker_id text,
    pid integer,
    guest boolean,
    lease_until double precision,
    deadline double precision
);
CREATE TABLE public.uses (
    resource_id text NOT NULL,
    job_id text NOT NULL
);
ALTER TABLE ONLY public.datasets ALTER COLUMN number SET DEFAULT nextval('public.datasets_number_seq'::regclass);
ALTER TABLE ONLY public.jobs ALTER COLUMN number SET DEFAULT nextval('public.jobs_number_seq'::regclass);
ALTER TABLE ONLY public.keys ALTER COLUMN number SET DEFAULT nextval('public.keys_number_seq'::regclass);
ALTER TABLE ONLY public.models ALTER COLUMN number SET DEFAULT nextval('public.models_number_seq'::regclass);
INSERT INTO public.alembic_version VALUES ('0001');
INSERT INTO public.datasets VALUES (1, 'dataset_7f8af9d7eb56d2d8ef4d', 1797746259.52802, '"\u00d6fen"', NULL, 300, 6, 10);
INSERT INTO public.datasets VALUES (2, 'dataset_a5d1e262dcd85b2e4824', 1797746259.8560004, NULL, 'job_442704fcf530a37e9b71', 3, 4, NULL);
INSERT INTO public.datasets VALUES (3, 'dataset_2a82d4f3a0e4c1439099', 1797746259.9579916, NULL, 'job_1edafb286bd4afa92da8', 300, 3, 10);
INSERT INTO public.datasets VALUES (4, 'dataset_8972c804c1f91b496981', 1797746260.0310147, NULL, 'job_9402f2246cde24e553b3', 10, 3, 10);
INSERT INTO public.documents VALUES ('job_614ca3405f54dbc3e569', '{"dataset": "dataset_7f8af9d7eb56d2d8ef4d", "plant": {"inputs": ["u{i}"], "layout": {"kind": "chain", "shape": [3]}, "outputs": ["y{i}"]}}', '{"model":"model_e03a096a3fc21e8e8bc3","subsystems":3,"vaf":{"simulation":{"mean":99.55739314030474,"median":99.65990263167444,"min":99.32208856281977,"worst":"s3"},"prediction":{"mean":99.55739314030474,"median":99.65990263167444,"min":99.32208856281977,"worst":"s3"},"scored_by":"simulation","held_out_samples":75},"orders":{"2":3},"spectral_radius":0.8431403932293056,"settings":{"method":"auto","order":2,"identical":false,"past":10,"future":10,"regularization":1e-06,"neighborhood":{"outputs":{"radius":1,"lags":[0]},"inputs":{"radius":0,"lags":[0]},"p":null,"t":null},"form":"pbsid","criterion":"simulation","refined":true,"prefilter":"none","feedthrough":false,"delay":0,"validation":0.25,"trials":[{"change":{"order":2,"past":10,"future":10,"regularization":1e-06,"criterion":"simulation","prefilter":"none","feedthrough":false,"delay":"estimated"},"vaf_simulation":99.55739314030474,"vaf_prediction":99.55739314030474,"kept":true},{"change":{"order":1},"vaf_simulation":99.50584915953344,"vaf_prediction":99.50584915953344,"kept":false},{"change":{"feedthrough":true},"vaf_simulation":99.55869564683428,"vaf_prediction":99.55869564683428,"kept":false}]},"findings":[]}');
INSERT INTO public.documents VALUES ('job_442704fcf530a37e9b71', '{"dataset": "dataset_7f8af9d7eb56d2d8ef4d", "model": "model_e03a096a3fc21e8e8bc3"}', '{"dataset":"dataset_a5d1e262dcd85b2e4824","alarms":[],"false_alarm_rate":0.01,"threshold":2.4771212547196626,"samples":300,"checked":3,"exceeding":0,"subsystems":[{"name":"s1","score":0.0,"vaf_simulation":99.66574913875563,"vaf_prediction":99.66574913875563},{"name":"s2","score":0.0,"vaf_simulation":99.71444990445826,"vaf_prediction":99.71444990445826},{"name":"s3","score":0.0,"vaf_simulation":99.71408257113491,"vaf_prediction":99.71408257113491}],"findings":[]}');
INSERT INTO public.documents VALUES ('job_1edafb286bd4afa92da8', '{"dataset": "dataset_7f8af9d7eb56d2d8ef4d", "model": "model_e03a096a3fc21e8e8bc3"}', '{"dataset":"dataset_2a82d4f3a0e4c1439099","samples":300,"channels":3,"initial_state":"fitted","findings":[]}');
INSERT INTO public.documents VALUES ('job_9402f2246cde24e553b3', '{"dataset": "dataset_7f8af9d7eb56d2d8ef4d", "model": "model_e03a096a3fc21e8e8bc3"}', '{"dataset":"dataset_8972c804c1f91b496981","steps":10,"channels":3,"first_row":300,"findings":[]}');
INSERT INTO public.documents VALUES ('job_3e88e74847c2372816ea', '{"analysis": {}, "model": "model_e03a096a3fc21e8e8bc3"}', '{"subsystems":3,"states":6,"observability_index":2,"p":1,"tolerance":0.01,"matrix_shape":[6,6],"matrix_entries":20,"gramian_entries":36,"decay":{"condition_number":16728.712689585464,"basis_free_condition_number":4.1525380556686935,"gramian_norm":0.1509076373463229,"inverse_norm":110853.98316318603,"theorem":{"c":110853.98316318603,"bandwidth":5,"decay_rate":0.9969120803830519,"decay_rate_per_hop":0.9922980703419769,"guaranteed_t":2},"subsystem":"s2","row":[{"hops":0,"norm":101308.81592655374,"norm_bound":110853.98316318603,"truncation_error":31516.31611267587,"truncation_bound":1315944.6173661447},{"hops":1,"norm":27766.5332191195,"norm_bound":110000.1935825515,"truncation_error":879.1590201305812,"truncation_bound":874580.4198084208}],"t":1,"examined":3},"findings":[{"code":"basis-dependent","message":"Every figure under ''decay'' depends on the units of the outputs, and all but ''basis_free_condition_number'' on each subsystem''s state basis, which an identification chooses freely. Compare two models by that figure and by the observability index.","severity":"info","channel":null,"subsystem":null}]}');
INSERT INTO public.documents VALUES ('job_7388c7ffa1c77f2bfd9c', '{"options": {"identical": true, "method": "subspace", "order": 2}, "simulation": {"layout": {"kind": "chain", "shape": [3]}, "samples": 300}}', '{"model":"model_0d97df5e4fe8eed11af1","subsystems":3,"vaf":{"simulation":{"mean":99.56216376460158,"median":99.63527572223919,"min":99.33585258264618,"worst":"s3"},"prediction":{"mean":99.56162170118209,"median":99.64638817378345,"min":99.33323365305986,"worst":"s3"},"scored_by":"simulation","held_out_samples":75},"orders":{"2":3},"spectral_radius":0.8282141534881435,"settings":{"method":"subspace","order":2,"identical":true,"past":15,"future":10,"regularization":1e-06,"neighborhood":{"outputs":{"radius":1,"lags":[0]},"inputs":{"radius":0,"lags":[0]},"p":null,"t":null},"form":"pbsid","criterion":null,"refined":false,"prefilter":"none","feedthrough":false,"delay":0,"validation":0.25,"trials":[{"change":{"order":2,"past":15,"future":10,"regularization":1e-06,"prefilter":"none","feedthrough":false,"delay":"not estimated"},"vaf_simulation":99.55847854792734,"vaf_prediction":99.56218943878326,"kept":true}]},"findings":[],"truth":{"fit":{"mean":99.99470357096698,"median":99.99638468273592,"min":99.99117539410153,"worst":"s2"},"fit_at_seams":null,"fit_off_seams":null,"orders_right":3,"eigenvalue_error_A":{"mean":0.06168926813554951,"max":0.09201137223307138},"eigenvalue_error_E":{"mean":0.044234611300019766,"max":0.08539975499280339}},"study":null}');
INSERT INTO public.documents VALUES ('job_3e5f170b5e4553da143f', '{"simulation": {"layout": {"kind": "chain", "shape": [3]}, "runs": 1000, "samples": 300}}', NULL);
INSERT INTO public.documents VALUES ('job_3b0a5c9783203a373f69', '{"options": {"method": "subspace", "order": 2}, "simulation": {"layout": {"kind": "chain", "shape": [3]}, "samples": 300}}', NULL);
INSERT INTO public.installation VALUES ('installation_6c800a10b2d0c7c55851', true);
INSERT INTO public.jobs VALUES (1, 'job_614ca3405f54dbc3e569', 1797746259.5579937, 'identification', 'succeeded', 1797746259.6329882, 1797746259.7239957, NULL, 1, NULL, 'model_e03a096a3fc21e8e8bc3', NULL, '"6bc44430b95988b4"', 'a8c791f85d9561a131c654724f75889fa90646c5f934d750f5be0a781fef0ee8', 'bcdb1070f7fcbec98290ea0a3d674812ae69298fc756659ae79a618bd4847500', NULL, '{"release":"0.1.0","stages":[{"name":"identifying","steps":1,"share":0.99},{"name":"save","steps":1,"share":0.01}]}', true, 0.08601880073547363, 1797746259.715989);
INSERT INTO public.jobs VALUES (2, 'job_442704fcf530a37e9b71', 1797746259.7690165, 'check', 'succeeded', 1797746259.7810059, 1797746259.8560004, NULL, 1, NULL, NULL, 'dataset_a5d1e262dcd85b2e4824', '"f313f87e3ba4b350"', NULL, 'f45c205fa1df267b7c5159e60ca9e0044ee6a6c0c3f0394aefb438285d02b3be', NULL, '{"release":"0.1.0","stages":[{"name":"score","steps":1,"share":0.66},{"name":"diagnose","steps":1,"share":0.33},{"name":"save","steps":1,"share":0.01}]}', true, 0.0650169849395752, 1797746259.8500059);
INSERT INTO public.jobs VALUES (3, 'job_1edafb286bd4afa92da8', 1797746259.8730192, 'response', 'succeeded', 1797746259.8920093, 1797746259.9589972, NULL, 1, NULL, NULL, 'dataset_2a82d4f3a0e4c1439099', '"ea86e91456ed7471"', NULL, '226d017e5ac98fea11a4fb9d35028958cee4fcc970c92f0e756d2651a5e1186e', NULL, '{"release":"0.1.0","stages":[{"name":"simulate","steps":1,"share":0.66},{"name":"gather","steps":1,"share":0.33},{"name":"save","steps":1,"share":0.01}]}', true, 0.051981210708618164, 1797746259.9519968);
INSERT INTO public.jobs VALUES (4, 'job_9402f2246cde24e553b3', 1797746259.976016, 'prediction', 'succeeded', 1797746259.983982, 1797746260.0319803, NULL, 1, NULL, NULL, 'dataset_8972c804c1f91b496981', '"479cd58db67a4de2"', NULL, 'bb523030abc3e603f0ac33f773b34398472710d93185d6314fc368c6b7b9bf36', NULL, '{"release":"0.1.0","stages":[{"name":"locate","steps":1,"share":0.061875},{"name":"predict","steps":1,"share":0.61875},{"name":"gather","steps":1,"share":0.309375},{"name":"save","steps":1,"share":0.01}]}', true, 0.03596830368041992, 1797746260.0259855);
INSERT INTO public.jobs VALUES (5, 'job_3e88e74847c2372816ea', 1797746260.0559995, 'analysis', 'succeeded', 1797746260.0759954, 1797746260.1190045, NULL, 1, NULL, NULL, NULL, '"3ff1752b44ec2d30"', NULL, '31cca91b7ec2151e5b2e220f064930cbe3eb4d53d639cd41958cc7a44f412154', NULL, '{"release":"0.1.0","stages":[{"name":"analyzing","steps":1,"share":0.99},{"name":"save","steps":1,"share":0.01}]}', true, 0.03303122520446777, 1797746260.101986);
INSERT INTO public.jobs VALUES (6, 'job_7388c7ffa1c77f2bfd9c', 1797746260.156019, 'simulation', 'succeeded', 1797746260.16998, 1797746260.3999927, NULL, 1, NULL, 'model_0d97df5e4fe8eed11af1', NULL, '"bb29406a739cc2d5"', NULL, 'e5e21bb6d70bc3587f3c52644990dd539a2c0ff0de03fc2f1723768589880b0d', NULL, '{"release":"0.1.0","stages":[{"name":"identifying","steps":1,"share":0.859375},{"name":"comparing with the truth","steps":1,"share":0.12890625},{"name":"summing up the comparison","steps":1,"share":0.00171875},{"name":"save","steps":1,"share":0.01}]}', true, 0.20901083946228027, 1797746260.3799968);
INSERT INTO public.jobs VALUES (7, 'job_3e5f170b5e4553da143f', 1797746260.4920058, 'simulation', 'canceled', 1797746260.5190024, 1797746260.54101, 'identifying', 0, NULL, NULL, NULL, '"296a3c9d8aad81da"', NULL, '03fa6ac9d2f2e78c5e27762ebe772d1c1f9ce89e728876984f20d68a065e0ba8', NULL, '{"release":"0.1.0","stages":[{"name":"identifying","steps":1000,"share":0.968688845},{"name":"comparing with the truth","steps":1000,"share":0.019373777},{"name":"summing up the comparison","steps":1,"share":0.001937378},{"name":"save","steps":1,"share":0.01}]}', false, 0.12399840354919434, 1797746260.5190024);
INSERT INTO public.jobs VALUES (8, 'job_3b0a5c9783203a373f69', 1797746262.5819967, 'simulation', 'queued', NULL, NULL, NULL, 0, NULL, NULL, NULL, NULL, NULL, '50ec8136666e87801a9fa3620bb4014868e11a7fb186650733bb7aa1577211a5', NULL, '{"release":"0.1.0","stages":[{"name":"identifying","steps":1,"share":0.859375},{"name":"comparing with the truth","steps":1,"share":0.12890625},{"name":"summing up the comparison","steps":1,"share":0.00171875},{"name":"save","steps":1,"share":0.01}]}', true, 0, NULL);
INSERT INTO public.keys VALUES (1, 'key_b4d0ce00eacdd9f60b80', 1797746259.0090127, '"historian"', '40da87b87596f0f7e45fb4a66507d0c12d061ec414b23d1e9680cd34474646a4', false, NULL);
INSERT INTO public.keys VALUES (2, 'key_92b7b791af9be51c1e51', 1797746259.0119898, '"dashboard"', '22a39a0e0719c74664a1f36b0f54d0116d62ef993ff6c7134396f21e2a75b942', true, NULL);
INSERT INTO public.keys VALUES (3, 'key_99d53e4a653938a9fa38', 1797746259.0140014, '"former"', '2da1746cdd7d3d2ead5b50473786fedb78d4e1965ab4f77c06d0135193f96b52', false, 1797746259.0160131);
INSERT INTO public.models VALUES (1, 'model_e03a096a3fc21e8e8bc3', 1797746259.7229898, 'job_614ca3405f54dbc3e569', 3, 21816);
INSERT INTO public.models VALUES (2, 'model_0d97df5e4fe8eed11af1', 1797746260.3989868, 'job_7388c7ffa1c77f2bfd9c', 3, 23206);
INSERT INTO public.models VALUES (3, 'model_05fd544a4e2bbaba3bf2', 1797746260.4800165, NULL, 5, 9510);
INSERT INTO public.steps VALUES ('job_3b0a5c9783203a373f69', 0, 0, 'waiting', 0, 0, 1797746262.5819967, NULL, NULL, NULL, NULL, NULL, NULL);
SELECT pg_catalog.setval('public.datasets_number_seq', 4, true);
SELECT pg_catalog.setval('public.jobs_number_seq', 8, true);
SELECT pg_catalog.setval('public.keys_number_seq', 3, true);
SELECT pg_catalog.setval('public.models_number_seq', 3, true);
ALTER TABLE ONLY public.alembic_version
    ADD CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num);
ALTER TABLE ONLY public.artifacts
    ADD CONSTRAINT pk_artifacts PRIMARY KEY (job_id, name);
ALTER TABLE ONLY public.datasets
    ADD CONSTRAINT pk_datasets PRIMARY KEY (number);
ALTER TABLE ONLY public.deliveries
    ADD CONSTRAINT pk_deliveries PRIMARY KEY (id);
ALTER TABLE ONLY public.documents
    ADD CONSTRAINT pk_documents PRIMARY KEY (job_id);
ALTER TABLE ONLY public.installation
    ADD CONSTRAINT pk_installation PRIMARY KEY (id);
ALTER TABLE ONLY public.jobs
    ADD CONSTRAINT pk_jobs PRIMARY KEY (number);
ALTER TABLE ONLY public.keys
    ADD CONSTRAINT pk_keys PRIMARY KEY (number);
ALTER TABLE ONLY public.models
    ADD CONSTRAINT pk_models PRIMARY KEY (number);
ALTER TABLE ONLY public.slots
    ADD CONSTRAINT pk_slots PRIMARY KEY (worker_id, pid);
ALTER TABLE ONLY public.steps
    ADD CONSTRAINT pk_steps PRIMARY KEY (job_id, stage, "position");
ALTER TABLE ONLY public.uses
    ADD CONSTRAINT pk_uses PRIMARY KEY (resource_id, job_id);
ALTER TABLE ONLY public.datasets
    ADD CONSTRAINT uq_datasets_id UNIQUE (id);
ALTER TABLE ONLY public.jobs
    ADD CONSTRAINT uq_jobs_id UNIQUE (id);
ALTER TABLE ONLY public.jobs
    ADD CONSTRAINT uq_jobs_idempotency_key UNIQUE (idempotency_key);
ALTER TABLE ONLY public.keys
    ADD CONSTRAINT uq_keys_digest UNIQUE (digest);
ALTER TABLE ONLY public.keys
    ADD CONSTRAINT uq_keys_id UNIQUE (id);
ALTER TABLE ONLY public.models
    ADD CONSTRAINT uq_models_id UNIQUE (id);
CREATE INDEX ix_deliveries_due_at ON public.deliveries USING btree (due_at);
CREATE INDEX ix_jobs_state ON public.jobs USING btree (state);
CREATE INDEX ix_steps_worker_id ON public.steps USING btree (worker_id);
CREATE INDEX ix_uses_job_id ON public.uses USING btree (job_id);
ALTER TABLE ONLY public.artifacts
    ADD CONSTRAINT fk_artifacts_job_id FOREIGN KEY (job_id) REFERENCES public.jobs(id) ON DELETE CASCADE;
ALTER TABLE ONLY public.documents
    ADD CONSTRAINT fk_documents_job_id FOREIGN KEY (job_id) REFERENCES public.jobs(id) ON DELETE CASCADE;
ALTER TABLE ONLY public.uses
    ADD CONSTRAINT fk_uses_job_id FOREIGN KEY (job_id) REFERENCES public.jobs(id) ON DELETE CASCADE;
