import { findChild, getChildText, type XmlElement } from '../checkers/memcheck/xml.ts'
import { LAUNCHER_NAME } from './helper-binaries.ts'
import { FOREIGN_ARCHITECTURE_REASON, PRIVILEGED_REASON } from './unsupported-programs.ts'

/** The status of memvet's launcher and checker probe (worker/program-witness.c), parsed from one process's XML. */
export class ProbeStatus {
  /** Each exec went through the launcher, so no later image overwrote this log. */
  usesLauncher = false
  isHeapIntercepted = false
  isSanitised = false
  /** The probe's last message says that the process called exec. */
  endsInExec = false
  /** Why Valgrind would not start each program, by its path. */
  readonly rejectedPrograms: Map<string, string> = new Map()

  consumeRecord(record: XmlElement): void {
    if (record.name === 'args')
      this.usesLauncher = getChildText(findChild(record, 'vargv'), 'exe')?.endsWith(`/${LAUNCHER_NAME}`) === true
    if (record.name !== 'clientmsg') return
    const [, event, path = ''] = /^memvet (\w+) ?(.*)$/s.exec(getChildText(record, 'text') ?? '') ?? []
    if (event === 'watched') this.isHeapIntercepted = true
    else if (event === 'exec') this.endsInExec = true
    else if (event === 'stayed') this.endsInExec = false
    else if (event === 'sanitised') this.isSanitised = true
    else if (event === 'privileged') this.rejectedPrograms.set(path, PRIVILEGED_REASON)
    else if (event === 'foreign') this.rejectedPrograms.set(path, FOREIGN_ARCHITECTURE_REASON)
  }
}
