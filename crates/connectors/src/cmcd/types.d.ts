// The types of systole.js. They stand apart, with their comments, because the script must stay under 4 KB gzipped.

interface Window {
  Systole: {
    /** Reports each video that the element plays from now on. It ends an earlier watch of the element. */
    watch(video: HTMLVideoElement, options?: Options): Watch;
  };
}

interface Options {
  /** CMCD's `cid`. One that is not ASCII, or is longer than 64 characters, is also sent as the label `an`. */
  contentId?: string | number;
  /** Sent as query parameters. */
  labels?: Record<string, string | number | boolean | null | undefined>;
  /** The collector. By default it is the one that served the script, with the query of the script's URL. */
  url?: string;
  /** Whether the video is loaded in order to play at once. By default that is inferred. */
  autoplay?: boolean;
}

interface Watch {
  /** Reports a fatal error of the player. */
  error(code: string | number): void;
  /** Names the media host, which is then no longer taken from the page's requests. */
  host(name: string): void;
  /** Reports the bitrate, in kbit/s. */
  bitrate(kbps: number): void;
  /** CMCD's `sid` of the view under way, or else of the next. */
  sessionId(): string;
  /** Ends the view, and stops watching. */
  stop(): void;
}

/** One playback of one source. Times are in ms since 1970. */
interface View {
  sid: string;
  /** The number of the next report. */
  sn: number;
  /** CMCD's `sta`. It is empty until the wish to play is known, and nothing is sent until then. */
  state: string;
  stateAt: number;
  /** The time spent starting, without pauses. */
  startup: number;
  /**
   * When loading was asked for: by `watch`, a new source, or the viewer's last click or key. It is 0 if it was not.
   * One that is `STALE_MS` old when a source is set had nothing to do with that source.
   */
  loadAt: number;
  /**
   * Since when the element has had nothing to wait for. It is infinite while it loads.
   * Play within `PROMPT_MS` of it was held up by the loading; later play is that of a preloaded video.
   */
  idleAt: number;
  /** Whether the first frame has been shown, be it before `watch` was called. */
  played?: boolean;
  /** The code of a fatal error. One that comes while preloading is held until the wish to play. */
  error?: string;
  /**
   * Set from a fatal error until the player recovers, with the end of the buffer at the error, in seconds.
   * Play that never stops has recovered once it is `RECOVERED_S` past that, as segments under way may still come.
   */
  failed?: { bufferEnd: number };
  /** Whether the buffer still plays after a fatal error. A failed view sends nothing once it has stopped. */
  draining?: boolean;
}

/** Listeners by the type of their event. */
type Handlers = Record<string, (event: Event) => unknown>;

/** Wraps a function so that it logs what it would throw. */
type Guard = <Values extends any[], Result>(
  action: (...values: Values) => Result,
) => (...values: Values) => Result | undefined;
