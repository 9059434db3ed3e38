import { basename } from 'node:path'
import { type XmlElement, XmlRecordParser } from '../checkers/memcheck/xml.ts'
import { readDescriptorTargets } from '../system/process-table.ts'
import { FileTail } from './file-tail.ts'

/** Reads the XML logs of running processes through /proc/<pid>/fd, since a host's log file is unlinked. */
export class LiveXmlReader {
  readonly #logs = new Map<string, { tail: FileTail; parser: XmlRecordParser }>()

  /** Returns the records that process `pid` has logged since the previous call. */
  readNewRecords(directory: string, pid: number): XmlElement[] {
    const isOwnLog = (path: string): boolean =>
      path.startsWith(`${directory}/xml.`) && basename(path).split('.').includes(String(pid))
    const [descriptor, path] = listDescriptors(pid).find(([, target]) => isOwnLog(target)) ?? []
    if (!path) return []
    const log = this.#logs.get(path) ?? { tail: new FileTail(), parser: new XmlRecordParser() }
    this.#logs.set(path, log)
    return log.parser.parseChunk(log.tail.readNewLines(`/proc/${pid}/fd/${descriptor}`))
  }
}

/** Returns an empty list on error, since the process may just have been killed. */
function listDescriptors(pid: number): [descriptor: number, target: string][] {
  try {
    return [...readDescriptorTargets(pid, () => false)]
  } catch {
    return []
  }
}
