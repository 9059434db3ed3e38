// Prints the milliseconds for the work that c/real.c does, by calls from JS.
import { readFileSync } from 'node:fs'
import { check, load } from 'memvet'

const STACK = { header: 'stack.h', sources: 'stack.c' }

/** Each sets up, and returns the work to time. */
const WORK = {
  async zlib() {
    const z = await load({ header: '<zlib.h>', library: 'z' })
    const text = Buffer.alloc(1e6, readFileSync('/usr/include/sqlite3.h'))
    const packed = Buffer.alloc(z.compressBound(text.length))
    return () => z.compress(packed, [packed.length], text, text.length)
  },
  async sqlite() {
    const sql = await load({ header: '<sqlite3.h>', library: 'sqlite3' })
    return () => {
      const [opened, prepared] = [[null], [null]]
      sql.sqlite3_open(':memory:', opened)
      const [db] = opened
      sql.sqlite3_exec(db, 'create table t(id integer primary key, name text); begin', null, null, null)
      sql.sqlite3_prepare_v2(db, 'insert into t values(?, ?)', -1, prepared, null)
      const [insert] = prepared
      for (let id = 0; id < 5000; id++) {
        sql.sqlite3_bind_int(insert, 1, id)
        sql.sqlite3_bind_text(insert, 2, 'a name for this row', -1, sql.SQLITE_TRANSIENT)
        if (sql.sqlite3_step(insert) !== sql.SQLITE_DONE) throw new Error(sql.sqlite3_errmsg(db))
        sql.sqlite3_reset(insert)
      }
      sql.sqlite3_finalize(insert)
      sql.sqlite3_exec(db, 'commit', null, null, null)
      sql.sqlite3_close(db)
    }
  },
  async bytes() {
    const lib = await load(STACK)
    const bytes = Buffer.alloc(1e8, 1)
    return () => lib.touch(bytes, bytes.length)
  },
  async blocks() {
    const lib = await load(STACK)
    const stack = lib.stack_new()
    for (let index = 0; index < 1e5; index++) lib.stack_push(stack, index)
    return () => {
      for (let test = 0; test < 200; test++) check(() => lib.stack_free(lib.stack_new()))
      process.prependListener('exit', () => lib.stack_free(stack))
    }
  },
}

const work = await WORK[process.argv[2]]()
const start = performance.now()
work()
console.log(performance.now() - start)
