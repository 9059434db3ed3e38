import { inflateSync } from 'node:zlib'
import { check } from 'memvet'
import { describe, expect, test } from 'vitest'
import { listKinds, openLibrary } from '../helpers/index.js'

/** `work(cleanUp)` must be clean, and must leak when `cleanUp` is false. */
function expectLeakOnlyWithoutCleanUp(work) {
  expect(check(() => work(true))).toEqual([])
  const findings = check(() => work(false))
  expect(new Set(listKinds(findings))).toEqual(new Set(['leak']))
  return findings
}

test('cJSON', async () => {
  const lib = await openLibrary({
    header: '<cjson/cJSON.h>',
    library: 'cjson',
    functions: { cJSON_PrintUnformatted: { free: 'cJSON_free' } },
  })
  const [leak] = expectLeakOnlyWithoutCleanUp((cleanUp) => {
    const json = lib.cJSON_Parse('{"key": [1, "two"]}')
    expect([lib.cJSON_PrintUnformatted(json), json.value.child.value.string.string()]).toEqual([
      '{"key":[1,"two"]}',
      'key',
    ])
    if (cleanUp) lib.cJSON_Delete(json)
  })
  // Four nodes, and two strings with cJSON's one extra byte each.
  expect(leak).toMatchObject({ bytes: 4 * lib.$.sizeof('cJSON') + 5 + 5, blocks: 1, call: { name: 'cJSON_Parse' } })
})

test('zlib streams', async () => {
  const z = await openLibrary({ header: '<zlib.h>', pkgConfig: 'zlib' })
  const pump = (stream, step, input) => {
    const [chunks, out] = [[], z.$.new('unsigned char[64]')]
    Object.assign(stream.value, { next_in: input, avail_in: input.length })
    for (let status; status !== z.Z_STREAM_END; chunks.push(out.bytes(64 - stream.value.avail_out))) {
      Object.assign(stream.value, { next_out: out, avail_out: 64 })
      status = step(stream)
      expect(status).toBeGreaterThanOrEqual(z.Z_OK)
    }
    return Buffer.concat(chunks)
  }
  const text = Buffer.from(Array.from({ length: 300 }, (_, index) => `line ${index}`).join('\n'))
  expectLeakOnlyWithoutCleanUp((cleanUp) => {
    const [deflating, inflating] = [z.$.new('z_stream', {}), z.$.new('z_stream', {})]
    z.deflateInit(deflating, 6)
    z.inflateInit_(inflating, z.ZLIB_VERSION, z.$.sizeof('z_stream'))
    const packed = pump(deflating, (stream) => z.deflate(stream, z.Z_FINISH), text)
    expect([inflateSync(packed), pump(inflating, (stream) => z.inflate(stream, z.Z_NO_FLUSH), packed)]).toEqual([
      text,
      text,
    ])
    z.inflateEnd(inflating)
    if (cleanUp) z.deflateEnd(deflating)
  })
  expect(z.deflate.doc).toMatch(/^deflate compresses/)
})

test('SQLite', async () => {
  const sql = await openLibrary({ header: '<sqlite3.h>', library: 'sqlite3' })
  const { $ } = sql
  expectLeakOnlyWithoutCleanUp((cleanUp) => {
    const [opened, prepared, rows] = [$.new('sqlite3 *'), $.new('sqlite3_stmt *'), []]
    expect(sql.sqlite3_open(':memory:', opened)).toBe(sql.SQLITE_OK)
    const db = opened.value
    sql.sqlite3_exec(db, 'create table t (name)', null, null, null)
    sql.sqlite3_prepare_v2(db, 'insert into t values (?)', -1, prepared, null)
    sql.sqlite3_bind_text(prepared.value, 1, 'ada', -1, sql.SQLITE_TRANSIENT)
    expect(sql.sqlite3_step(prepared.value)).toBe(sql.SQLITE_DONE)
    sql.sqlite3_finalize(prepared.value)
    const onRow = (_, __, values, names) => rows.push([names.at(0).string(), values.at(0).string()]) && 0
    sql.sqlite3_exec(db, 'select name from t', onRow, null, null)
    expect(rows).toEqual([['name', 'ada']])
    if (cleanUp) sql.sqlite3_close(db)
  })
  expect([sql.SQLITE_STATIC, sql.sqlite3_version]).toEqual([null, sql.SQLITE_VERSION])
  expect(() => sql.sqlite3_win32_set_directory8(0, 'x')).toThrow(expect.objectContaining({ code: 'SYMBOL_NOT_FOUND' }))
})

test('expat', async () => {
  const xml = await openLibrary({ header: '<expat.h>', library: 'expat' })
  expectLeakOnlyWithoutCleanUp((cleanUp) => {
    const [parser, events, document] = [xml.XML_ParserCreate(null), [], '<a k="v">text</a>']
    xml.XML_SetElementHandler(
      parser,
      (_, name, attributes) => events.push(name, attributes.at(1).string()),
      (_, name) => events.push(`/${name}`),
    )
    xml.XML_SetCharacterDataHandler(
      parser,
      xml.$.callback((_, text, length) => events.push(text.string(length)), { raw: true }),
    )
    expect([xml.XML_Parse(parser, document, document.length, 1), events]).toEqual([
      xml.XML_STATUS_OK,
      ['a', 'v', 'text', '/a'],
    ])
    if (cleanUp) xml.XML_ParserFree(parser)
  })
})

test('libyaml', async () => {
  const yaml = await openLibrary({ header: '<yaml.h>', library: 'yaml' })
  expectLeakOnlyWithoutCleanUp((cleanUp) => {
    const [parser, event, scalars] = [yaml.$.new('yaml_parser_t'), yaml.$.new('yaml_event_t'), []]
    yaml.yaml_parser_initialize(parser)
    yaml.yaml_parser_set_input_string(parser, yaml.$.new('unsigned char[]', 'a: [1, b]'), 9)
    for (let type; type !== yaml.YAML_STREAM_END_EVENT; yaml.yaml_event_delete(event)) {
      expect(yaml.yaml_parser_parse(parser, event)).toBe(1)
      type = event.value.type
      if (type === yaml.YAML_SCALAR_EVENT) scalars.push(event.value.data.scalar.value.string())
    }
    expect(scalars).toEqual(['a', '1', 'b'])
    if (cleanUp) yaml.yaml_parser_delete(parser)
  })
})

describe('libc', async () => {
  const header = [
    '<stdlib.h>',
    '<stdio.h>',
    '<pwd.h>',
    '<time.h>',
    '<iconv.h>',
    '<math.h>',
    '<sys/stat.h>',
    '<signal.h>',
  ]
  const c = await openLibrary({ header, library: 'm', leakKinds: ['definite', 'descriptor', 'possible', 'reachable'] })

  test('qsort, snprintf, div, stat and pow', () => {
    const findings = check(() => {
      const [numbers, text, status] = [Int32Array.of(3, 1, 2), c.$.new('char[32]'), {}]
      c.qsort(numbers, 3, 4, (a, b) => a.cast('int *').value - b.cast('int *').value)
      c.snprintf(text, 32, '%s %d %.2f %lld', 'x', 1, 2, 3n)
      c.stat('/', status)
      expect([[...numbers], text.string(), c.div(7, 2), c.pow(2, 10), status.st_mode & c.S_IFMT]).toEqual([
        [1, 2, 3],
        'x 1 2.00 3',
        { quot: 3, rem: 1 },
        1024,
        c.S_IFDIR,
      ])
      expect([c.M_PI, c.EOF, c.$.new('struct sigaction', {}).value.sa_flags]).toEqual([Math.PI, -1, 0])
    })
    expect(findings).toEqual([])
  })

  test("libc's own caches are not leaks, even when reachable blocks count", () => {
    const findings = check(() => {
      expect(c.getpwuid(0).value.pw_name.string()).toBe('root')
      expect(c.localtime([86400 * 400]).value.tm_year).toBe(71)
      expect(c.iconv_close(c.iconv_open('UTF-16', 'ISO-8859-2'))).toBe(0)
      expect([c.fflush(c.stdout), c.getchar()]).toEqual([0, c.EOF])
    })
    expect(findings).toEqual([])
  })

  test('malloc and free are C functions like any other', () => {
    expect(check(() => c.free(c.malloc(5)))).toEqual([])
    expect(check(() => c.malloc(5))).toMatchObject([{ kind: 'leak', bytes: 5, call: { name: 'malloc' } }])
  })
})
