import { rmSync } from 'node:fs'
import { join } from 'node:path'
import { assertSurvivesIoFailure } from 'memvet/assert'
import { expect, test } from 'vitest'
import { createDirectory, openLibrary } from '../helpers/index.js'

const directory = createDirectory()

test("completes a sweep of Debian's zlib writing a file", async () => {
  const zlib = await openLibrary({ header: '<zlib.h>', library: 'z' })
  const results = []
  const result = assertSurvivesIoFailure(() => {
    const file = zlib.gzopen(join(directory, 'text.gz'), 'wb')
    if (file) zlib.gzwrite(file, 'some text', 9)
    results.push(file && zlib.gzclose(file))
  })
  const [ok, failed] = [zlib.Z_OK, zlib.Z_ERRNO]
  // Failure modes: two for open, three for write (zlib recovers from the short write) and two for close.
  expect(results).toEqual([ok, null, null, failed, ok, failed, failed, failed])
  expect(result).toEqual({ total: 7, tried: 7 })
})

// SQLite makes system calls through a function table. Under Valgrind, each run would retranslate much of it.
test("completes a sweep of Debian's SQLite writing a database", async () => {
  const sqlite = await openLibrary({ header: '<sqlite3.h>', library: 'sqlite3', checker: 'asan' })
  const path = join(directory, 'data.db')
  const codes = new Set()
  const { total, tried } = assertSurvivesIoFailure(() => {
    for (const suffix of ['', '-journal']) rmSync(path + suffix, { force: true })
    const db = sqlite.$.new('sqlite3 *')
    codes.add(sqlite.sqlite3_open(path, db) || sqlite.sqlite3_exec(db.value, 'create table t(a)', null, null, null))
    sqlite.sqlite3_close(db.value)
  })
  expect(tried).toBe(total)
  const { SQLITE_OK, SQLITE_CANTOPEN, SQLITE_IOERR, SQLITE_FULL } = sqlite
  expect([...codes]).toEqual(expect.arrayContaining([SQLITE_OK, SQLITE_CANTOPEN, SQLITE_IOERR, SQLITE_FULL]))
})
