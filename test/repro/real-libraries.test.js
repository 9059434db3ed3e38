import { check } from 'memvet'
import { describe, expect, test } from 'vitest'
import { startRecording } from '../../src/entries/repro.ts'
import { openLibrary } from '../helpers/index.js'
import { buildProgram, createCleanReproducer, createReproducer, runValgrind } from './programs.js'

startRecording()

/** Each session triggers the bug that is passed to it, if any. */
const SESSIONS = {
  zlib: {
    options: { header: '<zlib.h>', library: 'z' },
    mistakes: { leak: 'deflateInit2_', 'invalid-write': 'deflate' },
    run(zlib, mistake) {
      const { $ } = zlib
      const text = 'hello, hello, hello, hello'
      const stream = $.new('z_stream', {})
      zlib.deflateInit(stream, zlib.Z_BEST_COMPRESSION)
      const packed = $.new('Bytef[]', mistake === 'invalid-write' ? 8 : 64)
      Object.assign(stream.value, {
        next_in: Buffer.from(text),
        avail_in: text.length,
        next_out: packed,
        avail_out: 64,
      })
      zlib.deflate(stream, zlib.Z_FINISH)
      const [plain, length] = [Buffer.alloc(100), [100]]
      expect(zlib.uncompress(plain, length, packed, stream.value.total_out)).toBe(zlib.Z_OK)
      zlib.crc32(0, plain, length[0])
      if (mistake !== 'leak') zlib.deflateEnd(stream)
    },
  },
  SQLite: {
    options: { header: '<sqlite3.h>', library: 'sqlite3', functions: { sqlite3_mprintf: { free: 'sqlite3_free' } } },
    mistakes: { leak: 'sqlite3_exec', 'invalid-read': 'sqlite3_step' },
    run(sqlite, mistake) {
      const [db, statement, message] = [[null], [null], [null]]
      sqlite.sqlite3_open(':memory:', db)
      const twice = (context, _, values) =>
        sqlite.sqlite3_result_int(context, 2 * sqlite.sqlite3_value_int(values.at(0)))
      sqlite.sqlite3_create_function(db[0], 'twice', 1, sqlite.SQLITE_UTF8, null, twice, null, null)
      const insert = sqlite.sqlite3_mprintf('create table t(a, b); insert into t values (%d, %Q)', 1, "it's")
      sqlite.sqlite3_exec(db[0], insert, null, null, null)
      sqlite.sqlite3_exec(
        db[0],
        'select twice(a), b from t',
        (_, __, row) => Number(row.at(0).string() !== '2'),
        null,
        null,
      )
      sqlite.sqlite3_prepare_v2(db[0], 'select upper(?)', -1, statement, null)
      const lifetime = mistake === 'invalid-read' ? sqlite.SQLITE_STATIC : sqlite.SQLITE_TRANSIENT
      sqlite.sqlite3_bind_text(statement[0], 1, 'bound', -1, lifetime)
      sqlite.sqlite3_step(statement[0])
      sqlite.sqlite3_column_text(statement[0], 0)
      sqlite.sqlite3_finalize(statement[0])
      sqlite.sqlite3_exec(db[0], 'nonsense', null, null, message)
      if (mistake !== 'leak') sqlite.sqlite3_free(message[0])
      sqlite.sqlite3_close(db[0])
    },
  },
  expat: {
    options: { header: '<expat.h>', library: 'expat' },
    mistakes: { leak: 'replay', 'invalid-read': 'XML_GetErrorCode' },
    run(expat, mistake) {
      const parser = expat.XML_ParserCreate(null)
      const start = (_, name) => name === 'stop' && expat.XML_StopParser(parser, 0)
      expat.XML_SetElementHandler(parser, start, () => expat.XML_GetCurrentLineNumber(parser))
      const text = '<a x="1"><b/><stop/><c/></a>'
      expat.XML_GetBuffer(parser, 64).write(text)
      expect(expat.XML_ParseBuffer(parser, text.length, 1)).toBe(expat.XML_STATUS_ERROR)
      expat.XML_ErrorString(expat.XML_GetErrorCode(parser))
      if (mistake !== 'leak') expat.XML_ParserFree(parser)
      if (mistake === 'invalid-read') expat.XML_GetErrorCode(parser)
    },
  },
}

describe.each(Object.entries(SESSIONS))('%s', async (_, { options, mistakes, run }) => {
  const lib = await openLibrary(options)
  const library = [`-l${options.library}`]

  test('a correct session produces a clean program', async () => {
    const { path, notes } = await createCleanReproducer(() => run(lib))
    expect(notes).toEqual([])
    expect(await runValgrind(await buildProgram(path, library))).toMatchObject({ errors: [], exitCode: 0 })
  })

  test.for(Object.entries(mistakes))('a session with a bug reproduces its %s', async ([kind, where]) => {
    const [finding] = check(() => run(lib, kind))
    const { path, text, verdict } = await createReproducer({ finding })
    expect(verdict, text).toBe('Confirmed: Valgrind shows the finding.')
    const { errors, stderr } = await runValgrind(await buildProgram(path, library), ['--num-callers=40'])
    expect(errors[0], stderr).toEqual({ kind, at: expect.arrayContaining([where]) })
    expect(new Set(errors.map((error) => error.kind)), stderr).toEqual(new Set([kind]))
  })
})
