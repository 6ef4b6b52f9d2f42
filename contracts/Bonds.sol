// SPDX-License-Identifier: Apache-2.0
pragma solidity 0.8.28;

interface IToken {
    function balanceOf(address holder) external view returns (uint256);
    function approve(address spender, uint256 amount) external returns (bool);
    function transfer(address to, uint256 amount) external returns (bool);
    function transferFrom(address from, address to, uint256 amount) external returns (bool);
}

/// Holds operators' bonds, and pays the treasury for the fines that one busproof DApp settles.
///
/// A bond is posted for an operator, named by the SHA-256 of its id, and belongs to the address
/// that posted it. Every bond posted for an operator answers for that operator's debt, so money
/// is neither lost nor misdirected when the city enrols the operator under another address.
/// There is no owner: money leaves only to the treasury, or where the holder of its bond sends it.
/// Each version of Rollups proves a notice in its own way, so each has a contract built on this.
abstract contract Bonds {
    /// The notice of dapp/busproof/wire/settlement.py.
    struct Settlement {
        bytes32 tag;
        uint256 version;
        bytes32 operator;
        address holder;
        uint64 day;
        bytes3 currency;
        uint256 amountCents;
        uint256 fines;
        bytes32 finesDigest;
        uint256 pendingCents;
    }

    /// Amounts are in units of the asset.
    struct Account {
        uint256 bonded; // All its bonds together.
        uint256 debt;
        uint256 pending; // Fines that were not settled yet, as of `pendingDay`.
        uint64 pendingDay;
        uint64 pendingUntil;
    }

    struct Bond {
        uint256 amount;
        uint256 requested;
        uint64 readyAt;
    }

    /// A request lapses this long after it is ready, so that none can be kept armed.
    uint64 public constant WITHDRAWAL_WINDOW = 3 days;
    bytes32 private constant TAG = "busproof settlement";
    uint256 private constant NOTICE_VERSION = 1;
    uint256 private constant NOTICE_BYTES = 320;

    address public immutable dapp;
    address public immutable treasury;
    /// An ERC-20 token, or zero for the chain's own coin.
    address public immutable token;
    bytes3 public immutable currency;
    uint128 public immutable unitsPerCent;
    /// Earlier days belong to the escrow that this one replaces.
    uint64 public immutable firstDay;
    uint32 public immutable withdrawalDelay;

    mapping(bytes32 operator => Account) public accounts;
    mapping(bytes32 operator => mapping(address holder => Bond)) public bonds;
    mapping(bytes32 operator => mapping(uint64 day => bool)) public settled;
    mapping(bytes32 operator => address[]) private holders;
    mapping(bytes32 operator => mapping(address holder => bool)) private listed;
    /// The escrow that holders may take their bonds to without waiting, if the treasury names one.
    Bonds public successor;
    bool private entered;

    event Deposited(bytes32 indexed operator, address indexed holder, uint256 amount);
    event Settled(bytes32 indexed operator, uint64 indexed day, uint256 amount);
    event Paid(bytes32 indexed operator, address indexed holder, uint256 amount);
    event WithdrawalRequested(
        bytes32 indexed operator, address indexed holder, uint256 amount, uint64 readyAt
    );
    event Withdrawn(bytes32 indexed operator, address indexed holder, uint256 amount);
    event SuccessorNamed(address successor);
    event Moved(bytes32 indexed operator, address indexed holder, uint256 amount);

    error BadTerms();
    error NotTheTreasury();
    error NotTheSuccessor();
    error WrongAmount();
    error NotASettlement();
    error OtherCurrency();
    error BeforeFirstDay();
    error AlreadySettled();
    error NoRequest();
    error TooEarly();
    error RequestLapsed();
    error HeldForFines();
    error TransferFailed();
    error Reentered();

    modifier alone() {
        if (entered) revert Reentered();
        entered = true;
        _;
        entered = false;
    }

    constructor(
        address dapp_,
        address treasury_,
        address token_,
        bytes3 currency_,
        uint128 unitsPerCent_,
        uint64 firstDay_,
        uint32 withdrawalDelay_
    ) {
        if (dapp_.code.length == 0 || treasury_ == address(0)) revert BadTerms();
        if (token_ != address(0) && token_.code.length == 0) revert BadTerms();
        if (unitsPerCent_ == 0 || withdrawalDelay_ == 0) revert BadTerms();
        dapp = dapp_;
        treasury = treasury_;
        token = token_;
        currency = currency_;
        unitsPerCent = unitsPerCent_;
        firstDay = firstDay_;
        withdrawalDelay = withdrawalDelay_;
    }

    /// Add to the sender's bond for this operator. Any debt is paid from it at once.
    function deposit(bytes32 operator, uint256 amount) external payable {
        depositFor(operator, msg.sender, amount);
    }

    /// The sender pays, and the bond belongs to `holder`.
    function depositFor(bytes32 operator, address holder, uint256 amount) public payable alone {
        if (amount == 0 || msg.value != (token == address(0) ? amount : 0)) revert WrongAmount();
        if (token != address(0)) {
            // Some tokens take a fee, so only what arrives counts.
            uint256 before = IToken(token).balanceOf(address(this));
            _callToken(abi.encodeCall(IToken.transferFrom, (msg.sender, address(this), amount)));
            amount = IToken(token).balanceOf(address(this)) - before;
        }
        if (!listed[operator][holder]) {
            listed[operator][holder] = true;
            holders[operator].push(holder);
        }
        bonds[operator][holder].amount += amount;
        accounts[operator].bonded += amount;
        emit Deposited(operator, holder, amount);
        _collect(operator, holder);
    }

    /// A bond that leaves early can harm only the treasury, so it says where bonds may go.
    /// This moves nothing, and gives nobody a claim on any bond.
    function nameSuccessor(Bonds next) external {
        if (msg.sender != treasury) revert NotTheTreasury();
        if (next == this || next.token() != token) revert BadTerms();
        successor = next;
        emit SuccessorNamed(address(next));
    }

    /// Take the sender's whole bond, less any debt, to the successor. The holder names it too, so
    /// that a bond only ever answers to an application that its holder has chosen.
    function move(bytes32 operator, Bonds next) external alone {
        if (next != successor || address(next) == address(0)) revert NotTheSuccessor();
        _collect(operator, msg.sender);
        uint256 amount = bonds[operator][msg.sender].amount;
        if (amount == 0) revert WrongAmount();
        delete bonds[operator][msg.sender];
        accounts[operator].bonded -= amount;
        emit Moved(operator, msg.sender, amount);
        if (token != address(0)) _callToken(abi.encodeCall(IToken.approve, (address(next), amount)));
        next.depositFor{value: token == address(0) ? amount : 0}(operator, msg.sender, amount);
    }

    /// Pay an operator's debt from any of the bonds posted for it. Anyone may call this.
    function collect(bytes32 operator, address holder) external alone {
        _collect(operator, holder);
    }

    /// Give notice of a withdrawal. It replaces any earlier request; an amount of 0 cancels.
    function requestWithdrawal(bytes32 operator, uint256 amount) external alone {
        Bond storage bond = bonds[operator][msg.sender];
        if (amount > bond.amount) revert WrongAmount();
        bond.requested = amount;
        bond.readyAt = uint64(block.timestamp) + withdrawalDelay;
        emit WithdrawalRequested(operator, msg.sender, amount, bond.readyAt);
    }

    /// Take out what was requested, less what debt and pending fines need.
    function withdraw(bytes32 operator) external alone {
        Bond storage bond = bonds[operator][msg.sender];
        if (bond.requested == 0) revert NoRequest();
        if (block.timestamp < bond.readyAt) revert TooEarly();
        if (block.timestamp > bond.readyAt + WITHDRAWAL_WINDOW) revert RequestLapsed();
        _collect(operator, msg.sender);

        Account storage account = accounts[operator];
        uint256 free = account.bonded - _min(account.bonded, held(operator));
        uint256 amount = _min(_min(bond.requested, bond.amount), free);
        if (amount == 0) revert HeldForFines();
        bond.requested -= amount;
        bond.amount -= amount;
        account.bonded -= amount;
        emit Withdrawn(operator, msg.sender, amount);
        _send(msg.sender, amount);
    }

    /// What an operator's bonds must keep for the fines that are not settled yet.
    function held(bytes32 operator) public view returns (uint256) {
        Account storage account = accounts[operator];
        return block.timestamp <= account.pendingUntil ? account.pending : 0;
    }

    function holderCount(bytes32 operator) external view returns (uint256) {
        return holders[operator].length;
    }

    function holderAt(bytes32 operator, uint256 index) external view returns (address) {
        return holders[operator][index];
    }

    /// Charge a day's fines, once. What the bond that the notice names cannot pay stays as debt.
    /// The caller has checked the notice's proof.
    function _settle(bytes calldata notice) internal {
        if (notice.length != NOTICE_BYTES || bytes32(notice) != TAG) revert NotASettlement();
        Settlement memory s = abi.decode(notice, (Settlement));
        if (s.version != NOTICE_VERSION) revert NotASettlement();
        if (s.currency != currency) revert OtherCurrency();
        if (s.day < firstDay) revert BeforeFirstDay();
        if (settled[s.operator][s.day]) revert AlreadySettled();

        settled[s.operator][s.day] = true;
        Account storage account = accounts[s.operator];
        uint256 amount = s.amountCents * unitsPerCent;
        account.debt += amount;
        if (s.day >= account.pendingDay) {
            account.pending = s.pendingCents * unitsPerCent;
            account.pendingDay = s.day;
            // Should the DApp stop, the bond is not locked for ever.
            account.pendingUntil = uint64(block.timestamp) + withdrawalDelay;
        }
        emit Settled(s.operator, s.day, amount);
        _collect(s.operator, s.holder);
    }

    function _collect(bytes32 operator, address holder) private {
        Account storage account = accounts[operator];
        Bond storage bond = bonds[operator][holder];
        uint256 amount = _min(account.debt, bond.amount);
        if (amount == 0) return;
        account.debt -= amount;
        account.bonded -= amount;
        bond.amount -= amount;
        emit Paid(operator, holder, amount);
        _send(treasury, amount);
    }

    function _send(address to, uint256 amount) private {
        if (token == address(0)) {
            (bool ok,) = to.call{value: amount}("");
            if (!ok) revert TransferFailed();
        } else {
            _callToken(abi.encodeCall(IToken.transfer, (to, amount)));
        }
    }

    /// Some tokens return nothing, and some return false instead of reverting.
    function _callToken(bytes memory data) private {
        (bool ok, bytes memory answer) = token.call(data);
        if (!ok || (answer.length != 0 && !abi.decode(answer, (bool)))) revert TransferFailed();
    }

    function _min(uint256 a, uint256 b) private pure returns (uint256) {
        return a < b ? a : b;
    }
}
