import { homedir } from 'node:os';
import { describe, expect, test } from 'vitest';
import { resolveSettings } from '../../cli/config/command.js';
import { parseEnvFile } from '../../cli/config/env-file.js';
import { upSettings } from '../../cli/config/settings.js';
import * as parse from '../../cli/config/values.js';

const read = (text: string) => Object.fromEntries(parseEnvFile(Buffer.from(text)));

describe('a .env file', () => {
  const text = '# réglages\r\nONECOPY_PORT=7000\r\nONECOPY_PASSWORD="clé secrète"\r\n';
  const utf16 = (content: string) => Buffer.from(content, 'utf16le');

  test.each([
    ['UTF-8', Buffer.from(text)],
    ['UTF-8 with a mark', Buffer.from(`\uFEFF${text.slice(12)}`)],
    ['UTF-16 with a mark', utf16(`\uFEFF${text}`)],
    ['UTF-16 without a mark', utf16(text)],
    ['big-endian UTF-16 with a mark', utf16(`\uFEFF${text}`).swap16()],
    ['big-endian UTF-16 without a mark', utf16(text).swap16()],
    ['CR line ends', Buffer.from(text.replaceAll('\r\n', '\r'))],
  ])('is read in %s', (_encoding, bytes) => {
    expect(Object.fromEntries(parseEnvFile(bytes))).toEqual({
      ONECOPY_PORT: '7000',
      ONECOPY_PASSWORD: 'clé secrète',
    });
  });

  test.each([
    ['export ONECOPY_X=1', '1'],
    ['  onecopy_x = 1  ', '1'],
    ['ONECOPY_X: 1', '1'],
    ['ONECOPY_X=1 # a comment', '1'],
    ['ONECOPY_X= # a comment', ''],
    ['ONECOPY_X=a#b=c', 'a#b=c'],
    [`ONECOPY_X=' a # "b" \\ '  # a comment`, ' a # "b" \\ '],
    ['ONECOPY_X="say \\"hi\\" for \\$5"', 'say "hi" for $5'],
    ['ONECOPY_X=“smart”', 'smart'],
    ["ONECOPY_X=it's", "it's"],
  ])('reads %s', (line, value) => {
    expect(read(line)).toEqual({ ONECOPY_X: value });
  });

  test("skips other programs' lines, however they are written", () => {
    expect(read('KEY="-----BEGIN\nabc\n-----END"\n#ONECOPY_A=1\nONECOPY_B=2')).toEqual({ ONECOPY_B: '2' });
  });

  test.each([
    [Buffer.from('\nONECOPY_PORT 7000'), '.env line 2: ONECOPY_PORT must be followed by "="'],
    [Buffer.from('ONECOPY_TOKEN="abc'), '.env line 1: ONECOPY_TOKEN has a quote that does not close'],
    [Buffer.from('ONECOPY_PASSWORD=clé', 'latin1'), '.env line 1: ONECOPY_PASSWORD is not valid UTF-8'],
  ])('names a line of ours that it cannot read (%#)', (bytes, message) => {
    expect(() => parseEnvFile(bytes)).toThrow(message);
  });
});

describe('values', () => {
  test.each<[parse.Parser<unknown>, string, unknown]>([
    [parse.bytes, '256MB', 256 * 2 ** 20],
    [parse.bytes, ' 256 MiB', 256 * 2 ** 20],
    [parse.bytes, '0.5g', 2 ** 29],
    [parse.bytes, '4096', 4096],
    [parse.size, '1.5MB', { bytes: 1.5 * 2 ** 20, text: '1.5MB' }],
    [parse.size, '4096', { bytes: 4096, text: '4096 bytes' }],
    [parse.moment, '1842', { version: 1842 }],
    [parse.moment, '2026-03-14 09:26:53.589793+01', { atMs: Date.UTC(2026, 2, 14, 8, 26, 53, 589) }],
    [parse.moment, '2026-03-14T09:26-05:30', { atMs: Date.UTC(2026, 2, 14, 14, 56) }],
    [parse.moment, '2026-03-14 09:26:53.5 UTC', { atMs: Date.UTC(2026, 2, 14, 9, 26, 53, 500) }],
    [parse.moment, '2026-03-14 09:26', { atMs: new Date(2026, 2, 14, 9, 26).getTime() }],
    [parse.milliseconds, '30s', 30_000],
    [parse.milliseconds, '1.5 min', 90_000],
    [parse.milliseconds, '250ms', 250],
    [parse.oneOf('least-busy', 'round-robin'), 'Round_Robin', 'round-robin'],
    [parse.boolean, 'No', false],
    [parse.host, '[::1]', '::1'],
    [parse.path, '~/data', `${homedir()}/data`],
    [
      parse.listOf(parse.url('http')),
      'http://localhost:1, http://localhost:2,',
      ['http://localhost:1', 'http://localhost:2'],
    ],
  ])('%#: a value is understood as people type it', (parser, text, value) => {
    expect(parser(text)).toEqual(value);
  });

  test.each<[parse.Parser<unknown>, string]>([
    [parse.bytes, '1,5GB'],
    [parse.bytes, '256'],
    [parse.moment, '2026-02-30 09:00Z'],
    [parse.moment, '2026-03-14'],
    [parse.moment, 'yesterday'],
    [parse.milliseconds, '30'],
    [parse.port, '64e2'],
    [parse.port, '65536'],
    [parse.port, ''],
    [parse.host, 'localhost:6432'],
    [parse.replicaName, '../r1'],
    [parse.token, 'two words'],
  ])('%#: an unclear value is refused', (parser, text) => {
    expect(() => parser(text)).toThrow(parse.BadValue);
  });
});

describe('settings', () => {
  const variables = (entries: Record<string, string>) =>
    new Map(Object.entries(entries).map(([source, text]) => [source, { text, source }]));

  test('a flag wins over a variable, and a variable over the default', () => {
    const environment = variables({ ONECOPY_PORT: '1', ONECOPY_HTTP_PORT: '2' });
    expect(resolveSettings(upSettings, { port: '3' }, environment)).toMatchObject({
      port: 3,
      httpPort: 2,
      replicas: 3,
      host: '127.0.0.1',
      redis: undefined,
    });
  });

  test('a bad URL is named without repeating its password', () => {
    const resolve = () =>
      resolveSettings(upSettings, {}, variables({ ONECOPY_REDIS: 'redis://:hun/ter2@localhost' }));
    expect(resolve).toThrow(/^ONECOPY_REDIS must be a URL(?!.*ter2)/);
  });
});
