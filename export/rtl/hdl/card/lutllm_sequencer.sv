// Holds the program, and runs it from an entry to the next STOP, one instruction at a time.
//
// It reads ahead of the one that runs, and asks the memory for what each will need. Only attention is not
// read ahead for, since the instruction before it writes the cache.
module lutllm_sequencer
  import lutllm_parameters::*;
  import lutllm_types::*;
(
    input  logic          clk_i,
    input  logic          reset_i,
    input  logic          program_i,
    input  line_t         program_address_i,
    input  instruction_t  instruction_i,
    input  logic          run_i,
    input  line_t         entry_i,
    input  count_t        tokens_i,
    input  count_t        position_i,
    output logic          busy_o,
    output logic          request_o,
    output word_address_t address_o,
    output word_address_t words_o,
    input  logic          request_ready_i,
    output logic          start_o,
    output instruction_t  instruction_o,
    output count_t        tokens_o,
    input  logic          working_i   // from the cycle after the start
);
  localparam int AHEAD = 16;

  enum logic [2:0] {IDLE, FETCH, QUEUE, COUNT, LOCATE, REQUEST} state_q;
  (* ram_style = "block" *) logic [$bits(instruction_t)-1:0] instructions[INSTRUCTIONS];
  instruction_t ahead_q, next;
  line_t line_q;
  count_t token_q, positions_q;
  logic next_valid;
  logic [$clog2(AHEAD):0] behind;

  wire attends = ahead_q.operation == ATTEND;
  wire reads = ahead_q.operation inside {LOAD, LOOKUP, ATTEND};
  wire count_t tokens = ahead_q.single ? 1 : tokens_i;
  wire working = start_o || working_i;
  wire drained = !working && !next_valid && behind == 0;
  wire push = state_q == QUEUE && ahead_q.operation != STOP && (attends ? drained : int'(behind) < AHEAD);
  wire pop = next_valid && !working;

  assign request_o = state_q == REQUEST;

  lutllm_fifo #($bits(instruction_t), AHEAD) u_queue (
      .*, .push_i(push), .data_i(ahead_q), .valid_o(next_valid), .data_o(next), .pop_i(pop), .behind_o(behind)
  );

  always_ff @(posedge clk_i) begin
    if (program_i) instructions[program_address_i] <= instruction_i;
    if (state_q == FETCH) ahead_q <= instructions[line_q];
    case (state_q)
      FETCH: begin
        {line_q, token_q} <= {line_q + 1'b1, count_t'(0)};
        state_q <= QUEUE;
      end
      QUEUE: begin
        if (ahead_q.operation == STOP) state_q <= IDLE;
        else if (push) state_q <= reads ? COUNT : FETCH;
      end
      COUNT: begin
        positions_q <= visible(position_i + token_q, count_t'(ahead_q.extra));
        token_q <= token_q + 1;
        state_q <= LOCATE;
      end
      LOCATE: begin
        address_o <= word_address_t'(ahead_q.word + (attends ? 32'(count_t'(position_i + token_q - positions_q)) * UNIT_KV_HEADS : 0));
        if (attends) words_o <= word_address_t'(positions_q * UNIT_KV_HEADS);
        else if (ahead_q.operation == LOOKUP) words_o <= word_address_t'(ahead_q.extra);
        else words_o <= word_address_t'(count_t'(ahead_q.vectors)) * word_address_t'(tokens);
        state_q <= REQUEST;
      end
      REQUEST: if (request_ready_i) state_q <= attends && token_q != tokens_i ? COUNT : FETCH;
      default: begin
        line_q <= entry_i;
        if (run_i) state_q <= FETCH;
      end
    endcase

    busy_o <= run_i || state_q != IDLE || !drained;
    start_o <= pop;
    if (pop) {instruction_o, tokens_o} <= {next, next.single ? count_t'(1) : tokens_i};
    if (reset_i) begin
      state_q <= IDLE;
      {start_o, busy_o} <= '0;
      instruction_o.operation <= STOP;
    end
  end
endmodule
